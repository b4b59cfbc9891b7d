"""The links to the parent and the children: `DatacenterService`, from both ends."""
