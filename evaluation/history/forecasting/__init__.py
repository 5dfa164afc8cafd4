"""A forecast of daily demand, as scenarios. What it says on a morning depends on earlier days alone."""
