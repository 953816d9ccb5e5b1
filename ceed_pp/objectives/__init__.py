"""What is minimised: cost and emission as functions of the outputs, and their blend."""
