//! This node's subscribers and blocked clients. `requests::Messenger` joins those of all nodes. None
//! of it is stored.

mod subscriptions;
mod waiters;

pub(crate) use self::subscriptions::Subscriptions;
pub use self::subscriptions::{Delivery, Subscriber};
pub use self::waiters::Waiter;
pub(crate) use self::waiters::Waiters;
