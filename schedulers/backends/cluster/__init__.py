"""What the distributed scheduler is made of: data flow, parcels, and the two ends of a cluster."""
