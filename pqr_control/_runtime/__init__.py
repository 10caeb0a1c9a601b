"""The machine's resources: cores, memory and the terminal."""
