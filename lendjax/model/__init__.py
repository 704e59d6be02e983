"""The economics: the game, its network, its checks and its payoffs."""
