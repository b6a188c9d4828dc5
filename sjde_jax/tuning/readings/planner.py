on_the_readings = None
