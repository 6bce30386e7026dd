"""Which images a batch reads, where their results go, and what it does about earlier results."""
