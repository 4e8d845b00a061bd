"""Many queues sharing unreliable servers, with no central scheduler."""
