"""The subcommands. Each returns whether every answer was certified."""
