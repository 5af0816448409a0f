// Prints readings up to the tenth: example_consume [HOST:PORT]
#include <fairlane/client.hpp>

#include <iostream>

int main(int argc, char** argv) {
  fairlane::Consumer consumer({.server = argc > 1 ? argv[1] : "127.0.0.1:7433"}, "readings");
  const fairlane::Status status = consumer.run([&](const fairlane::Message& message) {
    std::cout << message.source() << ": " << message.payload() << '\n';
    if (message.payload() == "reading 10") consumer.stop();
  });
  if (!status.ok()) std::cerr << status.message() << '\n';
  return status.ok() ? 0 : 1;
}
