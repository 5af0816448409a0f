// Publishes ten readings of one sensor: example_publish [HOST:PORT]
#include <fairlane/client.hpp>

#include <iostream>

int main(int argc, char** argv) {
  fairlane::Producer producer({.server = argc > 1 ? argv[1] : "127.0.0.1:7433"}, "readings");
  for (int i = 1; i <= 10; ++i) producer.publish("reading " + std::to_string(i), "sensor-1");
  const fairlane::Status status = producer.flush();
  if (!status.ok()) std::cerr << status.message() << '\n';
  return status.ok() ? 0 : 1;
}
