"""The search for problems whose solutions jump, over the solutions that each row has shown."""
