"""Global search: teams that take turns on a box, their record, and the polish of its best point."""
