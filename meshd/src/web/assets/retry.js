// Loads the page again if one of its files fails to come. It stands inside each page, so that it cannot fail itself.
addEventListener(
  "error",
  async ({ target }) => {
    if (!(target instanceof Element && target.matches("script, link[rel=stylesheet]"))) return;
    // The browser's own page for a failure would not try again.
    const isServed = () =>
      fetch(location.pathname, { cache: "no-store" }).then(
        (answer) => answer.ok,
        () => false,
      );
    do await new Promise((resolve) => setTimeout(resolve, 1000 * (1 + Math.random())));
    while (!(await isServed()));
    location.reload();
  },
  true,
);
