"""The grid, and the survey of V and the WKB picture from which its steps are planned."""
