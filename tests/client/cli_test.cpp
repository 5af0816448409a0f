// The command line's parts that need no process. tests/e2e/test_cli.py has the rest.
#include <gtest/gtest.h>

#include <random>

#include "client/cli/bench/message_sequence.hpp"
#include "client/cli/format/json.hpp"
#include "client/cli/format/progress.hpp"
#include "client/cli/messaging/lines.hpp"

namespace fairlane::cli {
namespace {

using namespace std::string_view_literals;

TEST(LineBuffer, LinesComeOutWholeHoweverTheInputIsCut) {
  std::mt19937 random(1);
  std::string input;
  for (int i = 0; i < 20'000; ++i) input += "\n\r\0ab"sv[random() % 5];
  input += std::string(600'000, 'x') + "\nunended";

  LineBuffer buffer;
  std::string output;
  for (std::string_view rest = input; !rest.empty();) {
    const std::span<char> space = buffer.space();
    const std::size_t copied = rest.copy(space.data(), 1 + random() % 700);
    buffer.filled(copied);
    rest.remove_prefix(copied);
    while (const auto line = buffer.next()) {
      ASSERT_EQ(line->find('\n'), std::string_view::npos);
      output.append(*line).append("\n");
    }
  }
  EXPECT_EQ(buffer.rest(), "unended");
  EXPECT_TRUE(output + "unended" == input);
}

TEST(WideEncoding, TextIsKnownWithOrWithoutAMark) {
  EXPECT_EQ(wide_encoding("\xFF\xFEh\0"sv), "UTF-16");
  EXPECT_EQ(wide_encoding("\xFF\xFE\0\0"sv), "UTF-32");
  EXPECT_EQ(wide_encoding("h\0i\0\n"sv), "UTF-16LE");
  EXPECT_EQ(wide_encoding("\0h\0i"sv), "UTF-16BE");
  EXPECT_EQ(wide_encoding("h\0\0\0i\0\0\0"sv), "UTF-32LE");
  EXPECT_EQ(wide_encoding("\x34\x04\x30\x04\n\0\x3d\x04\x35\x04\x42\x04\n\0"sv), "UTF-16LE");
}

TEST(WideEncoding, OtherInputPasses) {
  for (const std::string_view input :
       {""sv, "plain\n"sv, "\xEF\xBB\xBFmarked\n"sv, "a\0b\n"sv, "\0\0\0\0\n"sv, "ab\0\n"sv, "\xFF\n"sv}) {
    EXPECT_EQ(wide_encoding(input), std::nullopt);
  }
}

TEST(WideEncoding, OneLineWithoutLatinLettersIsKnownByItsEnd) {
  EXPECT_EQ(wide_encoding("\x2d\x4e\x87\x65\n\0"sv), "UTF-16LE");
}

TEST(WideEncoding, AShortStartIsJudgedAtOnceOnlyIfItIsPlainText) {
  EXPECT_FALSE(needs_more_to_judge("caf\xc3\xa9\n"));
  EXPECT_TRUE(needs_more_to_judge("h\0\n"sv));
  EXPECT_TRUE(needs_more_to_judge("\x2d\x4e\x87\x65\n"));
  EXPECT_FALSE(needs_more_to_judge(std::string(4096, '\0')));
}

TEST(WideEncoding, AWideLineIsKnownAnywhere) {
  for (const std::string_view line : {"o\0n\0e\0"sv, "\0t\0w\0o\0\r\0"sv, "\xFF\xFEo\0k\0\r\0"sv}) {
    EXPECT_TRUE(is_wide_line(line));
  }
  for (const std::string_view line : {""sv, "\0"sv, "one\0two\0six\0"sv, "\1\0\2\0\3\0"sv, "a\0bc\0"sv}) {
    EXPECT_FALSE(is_wide_line(line));
  }
}

TEST(Json, WhatWouldReorderALineIsEscapedAndItsNeighboursAreNot) {
  EXPECT_EQ(json_string("\xd8\x9c\xe2\x80\x8f\xe2\x80\xa8\xe2\x80\xae\xe2\x80\xac\xe2\x81\xa9"),
            R"("\u061c\u200f\u2028\u202e\u202c\u2069")");
  EXPECT_EQ(json_string("\u061b\u2027\u202f\u20ac"), "\"\u061b\u2027\u202f\u20ac\"");
}

TEST(Json, EveryControlCharacterIsEscaped) {
  EXPECT_EQ(json_string("a\"\\\n\t\0\x1b\x7f\xc2\x9b\xc2\xa0\xc3\xa9"sv),
            R"("a\"\\\n\t\u0000\u001b\u007f\u009b)"
            "\xc2\xa0\xc3\xa9\"");
}

TEST(Progress, ThousandsAreGrouped) { EXPECT_EQ(with_commas(12'003'040), "12,003,040"); }

TEST(MessageSequence, ItAcceptsItsOwnMessagesAndCatchesGapsRepeatsAndStrangers) {
  for (const std::size_t size : {1, 8, 100}) {
    MessageSequence sender(size, 3);
    MessageSequence receiver(size, 3);
    MessageSequence::Next next;
    for (int i = 0; i < 1000; ++i) {
      next = sender.next();
      ASSERT_TRUE(receiver.accept(next.payload, next.source));
    }
    EXPECT_FALSE(MessageSequence(receiver).accept(next.payload, next.source));
    next = sender.next();
    EXPECT_FALSE(MessageSequence(receiver).accept(next.payload, "3"));
    EXPECT_FALSE(MessageSequence(receiver).accept(next.payload.substr(1), next.source));
    for (int i = 0; i < 3; ++i) next = sender.next();
    EXPECT_FALSE(receiver.accept(next.payload, next.source));
  }
}

}  // namespace
}  // namespace fairlane::cli
