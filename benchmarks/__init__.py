"""Speed, memory and accuracy, each against a peer measured in the same run."""
