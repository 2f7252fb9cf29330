#include <gmock/gmock.h>

#include "view/chart.hpp"
#include "view/ring_drawing.hpp"
#include "view/table.hpp"
#include "view/words.hpp"

namespace chordd::view {
namespace {

using testing::HasSubstr;
using testing::Not;

const Topology awkward = Topology::of_ring({{"a\"\\&é", 1, "h:1"}, {"<b>x</b>", 0x4000000000000000, "h:2"}});

TEST(Graph, KeepsNamesAsTextInEachFormat) {
  EXPECT_EQ(to_graph(awkward, GraphFormat::Pajek),
            "*Vertices 2\n1 \"a&#34;&#92;&#38;é\"\n2 \"<b>x</b>\"\n*Arcs\n1 2 1\n2 1 1\n");
  EXPECT_THAT(to_graph(awkward, GraphFormat::Gml), HasSubstr(R"(node [ id 0 label "a&#34;\&#38;&#233;")"));
  EXPECT_THAT(to_graph(awkward, GraphFormat::Gml), HasSubstr("edge [ source 1 target 0 "));
  EXPECT_THAT(to_graph(awkward, GraphFormat::Dot), HasSubstr(R"(n0 [label="a\"\\&amp;é\n0000000000000001")"));
}

TEST(RingDrawing, PutsPeersAtTheirIdsAndKeepsNamesAsText) {
  const std::string svg = draw_ring(awkward);
  EXPECT_THAT(svg, HasSubstr(R"(cx="200.0" cy="-0.0" r="8.0"><title>&#60;b&#62;x)"));
  EXPECT_THAT(svg, Not(HasSubstr("<b>")));
}

TEST(Words, OnlyACountOfOneIsSingular) {
  EXPECT_EQ(counted(0, "key"), "0 keys");
  EXPECT_EQ(counted(1, "try", "tries"), "1 try");
  EXPECT_EQ(counted(2, "try", "tries"), "2 tries");
}

TEST(Table, LinesUpWideCharacters) {
  EXPECT_EQ(to_table({{"名前", "1"}, {"é", "2"}, {"abcde", ""}}), "名前   1\né      2\nabcde\n");
}

TEST(Chart, CountsEachValueOnceAndCopesWithFlatData) {
  const Chart chart = histogram("t", "x", {1, 3, 3});
  ASSERT_EQ(chart.points.size(), 2U);
  EXPECT_EQ(chart.points[1].x, 3);
  EXPECT_EQ(chart.points[1].y, 2);
  EXPECT_THAT(draw_chart({"t", "x", {{5, 0}, {5, 0}}}), Not(HasSubstr("nan")));
  EXPECT_THAT(draw_chart({}), HasSubstr("Not measured"));
}

}  // namespace
}  // namespace chordd::view
