"""One closed loop: its plant, policy and filter, and what is recorded of it."""
