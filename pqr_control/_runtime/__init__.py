"""What a computation may use of the machine: cores, memory and the terminal."""
