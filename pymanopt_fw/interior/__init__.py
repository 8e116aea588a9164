"""One primal-dual interior method, for any set that is described by cones and rows."""
