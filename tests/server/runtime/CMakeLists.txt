add_subdirectory(placement)
