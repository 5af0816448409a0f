#include "server/frontend/http/routes.hpp"

#include <algorithm>
#include <array>

namespace fairlane::frontend {
namespace {

// The files of page/, which the build turns into literals.
constexpr std::string_view page_html =
#include "page/index.html.inc"
    ;
constexpr std::string_view page_style =
#include "page/status.css.inc"
    ;
constexpr std::string_view page_script =
#include "page/status.js.inc"
    ;
constexpr std::string_view page_model =
#include "page/model.js.inc"
    ;
constexpr std::string_view page_chart =
#include "page/chart.js.inc"
    ;

template <const std::string_view& text>
Answer fixed(const Sources&) {
  return {std::string(text)};
}

Answer readiness(const Sources& sources) {
  return sources.ready() ? Answer{"ready\n"} : Answer{"stopping\n", 503};
}

constexpr const char* plain_text = "text/plain; charset=utf-8";
constexpr const char* javascript = "text/javascript; charset=utf-8";

constexpr auto routes = std::to_array<Route>({
    {"/metrics", "text/plain; version=0.0.4; charset=utf-8", true,
     [](const Sources& sources) { return Answer{render(sources.snapshot())}; }},
    {"/healthz", plain_text, false, [](const Sources&) { return Answer{"ok\n"}; }},
    {"/readyz", plain_text, false, readiness},
    {"/", "text/html; charset=utf-8", false, fixed<page_html>},
    {"/status.css", "text/css; charset=utf-8", false, fixed<page_style>},
    {"/status.js", javascript, false, fixed<page_script>},
    {"/model.js", javascript, false, fixed<page_model>},
    {"/chart.js", javascript, false, fixed<page_chart>},
    {"/status.json", "application/json", true,
     [](const Sources& sources) { return Answer{render_status(sources.snapshot())}; }},
});

}  // namespace

const Route* find_route(std::string_view path) {
  const auto* found = std::ranges::find(routes, path, &Route::path);
  return found == routes.end() ? nullptr : found;
}

}  // namespace fairlane::frontend
