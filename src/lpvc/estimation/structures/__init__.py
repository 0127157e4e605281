"""What is free in a model: its parameters, their priors, and the directions that change no output."""
