"""Fuzz targets for every parser. `run.py` uses atheris; `test_fuzz.py` is a short seeded run."""
