"""From labels to circuits, and from circuits to jobs and their checkpoints."""
