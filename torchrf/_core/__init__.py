"""What every layer shares: input checks, execution mode, memory, caching and recomputation."""
