"""What a user can set, and its forms as text: flags, config files, cells and parameters."""
