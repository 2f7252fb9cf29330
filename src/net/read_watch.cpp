#include "net/read_watch.hpp"

#include <boost/asio/io_context.hpp>
#include <boost/asio/posix/stream_descriptor.hpp>

namespace chordd {

class ReadWatch::Waiter : public std::enable_shared_from_this<Waiter> {
 public:
  Waiter(EventLoop& loop, Descriptor owned, std::function<void()> action)
      : descriptor(loop.context(), owned.release()),
        pause_timer(loop, [this] { await(); }),
        action_(std::move(action)) {}

  void await() {
    descriptor.async_wait(boost::asio::posix::stream_descriptor::wait_read,
                          [weak = weak_from_this()](const boost::system::error_code& error) {
                            const auto self = weak.lock();
                            if (!self || error) return;
                            self->action_();
                            if (!self->pause_timer.running()) self->await();
                          });
  }

  boost::asio::posix::stream_descriptor descriptor;
  Timer pause_timer;

 private:
  std::function<void()> action_;
};

ReadWatch::ReadWatch(EventLoop& loop, Descriptor descriptor, std::function<void()> action)
    : waiter_(std::make_shared<Waiter>(loop, std::move(descriptor), std::move(action))) {
  waiter_->await();
}

int ReadWatch::get() const {
  return waiter_->descriptor.native_handle();
}

void ReadWatch::pause(Duration duration) {
  waiter_->pause_timer.after(duration);
}

}  // namespace chordd
