//! A streamed answer read row by row, so that two of them can be joined in key order.

use std::collections::VecDeque;

use asof_client::Pages;
use futures_util::{StreamExt, TryStreamExt};

use crate::Result;

pub(crate) struct Cursor<T> {
    pages: Pages<T>,
    rows: VecDeque<T>,
}

impl<T: Send + 'static> Cursor<T> {
    pub(crate) fn new(pages: Pages<T>) -> Self {
        Self { pages: pages.fuse().boxed(), rows: VecDeque::new() }
    }

    pub(crate) fn empty() -> Self {
        Self::new(futures_util::stream::empty().boxed())
    }

    pub(crate) async fn next(&mut self) -> Result<Option<T>> {
        self.next_if(|_| true).await
    }

    /// Takes the next row if it is `wanted`, and otherwise leaves it in place.
    pub(crate) async fn next_if(&mut self, wanted: impl FnOnce(&T) -> bool) -> Result<Option<T>> {
        while self.rows.is_empty() {
            let Some(page) = self.pages.try_next().await? else { break };
            self.rows = page.rows.into();
        }
        Ok(self.rows.pop_front_if(|row| wanted(row)))
    }
}
