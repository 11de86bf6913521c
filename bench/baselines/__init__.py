"""The baseline implementations that nmmcp is compared with."""
