"""Where a search's rows come from: a built graph, a lazy graph's tables, or a scan's logs."""
