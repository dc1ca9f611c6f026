"""Methods that read values only, and search a whole box."""
