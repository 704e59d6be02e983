"""Rare events of independent standard normals and of flags, each raised with one chance."""
