"""What the daemons share: the seams that a core sees, and the gRPC and asyncio behind them."""
