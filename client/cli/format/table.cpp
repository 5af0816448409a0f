#include "client/cli/format/table.hpp"

#include <fmt/core.h>

#include <algorithm>

#include "client/cli/format/progress.hpp"
#include "common/text.hpp"
#include "common/units.hpp"

namespace fairlane::cli {

std::string table(const std::vector<Row>& rows) {
  const auto shown = [](const std::string& cell) { return cell.empty() ? "-" : printable(cell); };
  std::vector<std::size_t> widths(rows.front().size());
  for (const Row& row : rows) {
    for (std::size_t i = 0; i < row.size(); ++i) widths[i] = std::max(widths[i], shown(row[i]).size());
  }
  std::string text;
  for (const Row& row : rows) {
    for (std::size_t i = 0; i + 1 < row.size(); ++i) text += fmt::format("{:{}}  ", shown(row[i]), widths[i]);
    text += shown(row.back()) + '\n';
  }
  return text;
}

std::string format_age(std::chrono::milliseconds age) {
  using namespace std::chrono;
  if (age >= days(1)) return format_duration(floor<hours>(age));
  if (age >= hours(1)) return format_duration(floor<minutes>(age));
  return format_duration(age >= seconds(1) ? floor<seconds>(age) : age);
}

std::string counted(std::uint64_t count, std::string_view noun) {
  return fmt::format("{} {}{}", with_commas(count), noun, count == 1 ? "" : "s");
}

}  // namespace fairlane::cli
