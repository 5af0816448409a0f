// What libFuzzer and the replay program know of a fuzz target. docs/internals/fuzzing.md describes the
// targets.
#pragma once

#include <cstddef>
#include <cstdint>
#include <random>
#include <string>
#include <string_view>

namespace fairlane::fuzz {

class Mutator {
 public:
  explicit Mutator(std::uint32_t seed) : random_(seed) {}
  virtual ~Mutator() = default;

  // A small change that knows nothing of the structure.
  virtual void change_bytes(std::string& bytes) = 0;
  // Changes a field at any depth of a protobuf message, or the way it is encoded, and puts the lengths around
  // it right. It needs no schema, so it also makes what no serializer would.
  void change_message(std::string& message, int depth = 0);

  std::size_t below(std::size_t end) { return random_() % end; }
  bool one_in(std::size_t cases) { return below(cases) == 0; }
  // Small, or next to a boundary.
  std::uint64_t number();

 private:
  std::string varint(std::uint64_t value, std::size_t most_bytes);
  std::string new_field(int depth);
  void change_contents(std::string& contents, int depth);

  std::minstd_rand random_;
};

struct Target {
  std::string_view name;
  // Throws, or crashes, if the input shows a fault.
  void (*run)(std::string_view input);
  void (*mutate)(std::string& input, Mutator& mutator);
};

inline void mutate_message(std::string& input, Mutator& mutator) { mutator.change_message(input); }

extern const Target client_target;
extern const Target publish_target;
extern const Target requests_target;
extern const Target settings_target;
extern const Target storage_target;

}  // namespace fairlane::fuzz
