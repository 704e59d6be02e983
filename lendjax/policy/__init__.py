"""What people ask of a game: steering, calibration, exits and plausible networks."""
