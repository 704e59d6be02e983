"""Read tables of banks, links and corridors."""
