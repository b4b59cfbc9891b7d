"""`DoctorService`: a datacenter examines itself when it is asked, and gathers the findings from beneath it."""
