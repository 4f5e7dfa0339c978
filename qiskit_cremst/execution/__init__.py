"""From labels to circuits, from circuits to jobs, and from counts of any form to bits."""
