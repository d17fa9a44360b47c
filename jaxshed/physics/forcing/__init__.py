"""Water that enters the domain: rain, inflows and held stages."""
