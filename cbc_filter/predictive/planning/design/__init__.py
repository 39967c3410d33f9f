"""The constants that the planner's routines read, worked out from the certificate before they are compiled."""
