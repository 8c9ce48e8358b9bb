"""The one recurrence that every solver runs. Arrays here have the elements on their last axis."""
