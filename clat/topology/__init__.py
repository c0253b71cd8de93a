"""The decisions that several services depend on. They are made once a round, purely, and topology.py holds them."""
