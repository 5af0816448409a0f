#include "tests/queues/subjects.hpp"

namespace fairlane::queues::harness {

std::vector<Subject> subjects(bool (*wanted)(const Subject&)) {
  std::vector<Subject> all;
  for (const auto family : {ring_subjects, linked_subjects, helper_subjects}) {
    for (Subject& one : family()) {
      if (wanted == nullptr || wanted(one)) all.push_back(std::move(one));
    }
  }
  return all;
}

}  // namespace fairlane::queues::harness
