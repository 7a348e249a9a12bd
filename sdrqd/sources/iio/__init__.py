"""Radios reached through pyadi-iio. Nothing here imports libiio until a radio is opened."""
