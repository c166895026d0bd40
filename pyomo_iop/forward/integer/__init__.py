"""Forward problems whose decisions are whole numbers, or that the user's own algorithm solves."""
