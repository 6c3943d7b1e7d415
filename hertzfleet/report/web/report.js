"use strict";

(async () => {
  const figures = JSON.parse(document.getElementById("plots").textContent);
  for (const [name, figure] of Object.entries(figures)) {
    await draw(name, figure);
    await new Promise((resume) => setTimeout(resume)); // let the browser show it
  }
  document.body.classList.add("drawn");
})();
