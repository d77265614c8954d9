"""Planning that both backends share, so that they give the same bits."""
