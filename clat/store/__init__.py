"""What outlives the process: the journal until the next boot, the stored state beyond it."""
