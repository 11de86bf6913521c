import nmmcp


def test_every_public_name_exists():
    assert all(getattr(nmmcp, name).__name__ == name for name in nmmcp.__all__)
