if(FAIRLANE_BUILD_BROKER)
  add_subdirectory(brokers)
endif()
add_subdirectory(queues)
