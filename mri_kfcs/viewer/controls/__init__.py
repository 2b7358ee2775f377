"""The dock widgets and dialogs, and the workers that keep the window alive."""
