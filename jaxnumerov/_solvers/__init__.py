"""One module for each observable, and the driver that they share."""
