#include "tests/bench/brokers/fairlaned.hpp"

#include <httplib.h>

#include <filesystem>

namespace fairlane::bench {
namespace {

const std::string ready_text = "ready grpc=";

// Relative, as the path of a socket has to be short.
std::string socket_path(const std::string& folder, Socket socket) {
  return socket == Socket::tcp ? "" : std::filesystem::relative(folder + "/socket").string();
}

std::vector<std::string> broker_command(const std::string& program, const std::string& folder,
                                        const std::string& socket, const std::vector<std::string>& flags) {
  std::vector<std::string> command{program,       "--listen",   "127.0.0.1:0",   "--http",
                                   "127.0.0.1:0", "--data-dir", folder + "/data"};
  if (!socket.empty()) command.insert(command.end(), {"--unix-socket", socket});
  command.insert(command.end(), flags.begin(), flags.end());
  return command;
}

}  // namespace

Fairlaned::Fairlaned(const std::string& program, const std::string& folder, Socket socket,
                     const std::vector<std::string>& flags)
    : ServerProcess(broker_command(program, folder, socket_path(folder, socket), flags), ready_text),
      socket_(socket_path(folder, socket)) {}

std::string Fairlaned::address_after(const std::string& label) const {
  const std::string text = output();
  const std::size_t start = text.find(label, text.find(ready_text)) + label.size();
  return text.substr(start, text.find_first_of(" \n", start) - start);
}

void Fairlaned::create_queue(Storage storage, Ordering ordering, std::uint32_t partitions) const {
  check(Admin{connection()}
            .create_queue(
                {.name = queue_name, .ordering = ordering, .storage = storage, .partitions = partitions})
            .status());
}

double Fairlaned::metric(const std::string& name) const {
  const httplib::Result page = httplib::Client(http_address()).Get("/metrics");
  const std::size_t line = page ? page->body.find("\n" + name + " ") : std::string::npos;
  if (line == std::string::npos) throw std::runtime_error("the broker has no metric " + name);
  return std::stod(page->body.substr(line + name.size() + 2, 32));
}

std::uint64_t Fairlaned::unacked() const {
  const Result<QueueInfo> queue = Admin{connection()}.get_queue(queue_name);
  check(queue.status());
  return queue->backlog_messages;
}

}  // namespace fairlane::bench
