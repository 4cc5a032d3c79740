"""The project's settings: one strict model, its reader and its writer."""
