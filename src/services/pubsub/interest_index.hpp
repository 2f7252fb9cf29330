#pragma once

#include <map>
#include <memory>

#include <unordered_map>
#include "core/text.hpp"
#include "core/topic.hpp"
#include "services/pubsub/interest.hpp"

namespace chordd {

/// Finds the values whose interests match a topic, in a time that does not grow with those that do not.
template <class Value>
class InterestIndex {
 public:
  /// The ID tells the values of one subject apart, and orders them.
  void insert(const Interest& interest, std::uint64_t id, Value value) {
    Node* node = interest.pattern ? &patterns_ : &topics_;
    for (const std::string_view step : path_of(interest)) {
      std::unique_ptr<Node>& child = node->children[std::string(step)];
      if (!child) child = std::make_unique<Node>();
      node = child.get();
    }
    node->values.emplace(id, std::move(value));
  }

  void erase(const Interest& interest, std::uint64_t id) {
    erase_below(interest.pattern ? patterns_ : topics_, path_of(interest), 0, id);
  }

  /// `visit` must not change the index.
  template <class Visit>
  void match(std::string_view channel, std::string_view topic, const Visit& visit) const {
    if (const Node* of_channel = topics_.child(channel)) visit_values(of_channel->child(topic), visit);
    const Node* root = patterns_.child(channel);
    if (root != nullptr && !has_empty_token(topic)) match_below(*root, topic, visit);
  }

 private:
  struct HashOfText : std::hash<std::string_view> {
    using is_transparent = void;  // NOLINT(readability-identifier-naming): the standard's name
  };

  struct Node {
    const Node* child(std::string_view step) const {
      if (children.size() == 1)
        return children.begin()->first == step ? children.begin()->second.get() : nullptr;
      const auto found = children.find(step);
      return found == children.end() ? nullptr : found->second.get();
    }

    std::unordered_map<std::string, std::unique_ptr<Node>, HashOfText, std::equal_to<>> children;
    std::map<std::uint64_t, Value> values;
  };

  static std::vector<std::string_view> path_of(const Interest& interest) {
    std::vector<std::string_view> path{interest.subject};
    if (interest.pattern) path = split(interest.subject, ".");
    path.insert(path.begin(), interest.channel);
    return path;
  }

  static void erase_below(Node& node, const std::vector<std::string_view>& path, std::size_t depth,
                          std::uint64_t id) {
    if (depth == path.size()) {
      node.values.erase(id);
      return;
    }
    const auto child = node.children.find(path[depth]);
    if (child == node.children.end()) return;
    erase_below(*child->second, path, depth + 1, id);
    if (child->second->values.empty() && child->second->children.empty()) node.children.erase(child);
  }

  template <class Visit>
  static void visit_values(const Node* node, const Visit& visit) {
    if (node == nullptr) return;
    for (const auto& [id, value] : node->values) visit(value);
  }

  /// `rest` has at least one token.
  template <class Visit>
  static void match_below(const Node& node, std::string_view rest, const Visit& visit) {
    visit_values(node.child(">"), visit);
    const std::size_t dot = rest.find('.');
    const std::string_view token = rest.substr(0, dot);
    // In a topic the wildcards are tokens like any other, and must not be matched twice.
    const Node* literal = token == "*" || token == ">" ? nullptr : node.child(token);
    for (const Node* next : {literal, node.child("*")}) {
      if (dot == std::string_view::npos) {
        visit_values(next, visit);
      } else if (next != nullptr) {
        match_below(*next, rest.substr(dot + 1), visit);
      }
    }
  }

  /// Both have the channels as their first level.
  Node topics_;
  Node patterns_;
};

}  // namespace chordd
