// Opens the grid at the current time, keeps titles in view, and shows a programme in full.
"use strict";

const main = document.querySelector("main");
const dialog = document.querySelector("dialog");
const axis = document.querySelector(".times");
const cells = [...document.querySelectorAll("article")];
const byId = (id) => document.getElementById(id);

// On a wide screen the names of the channels cover this much of the grid's left side.
const namesWidth = () => document.querySelector(".corner").offsetWidth;

// Stores a scroll position for the next web page, and returns the one that the previous page stored.
// Returns null if the browser has storage switched off.
function swapScrollLeft(next) {
  try {
    const stored = sessionStorage.getItem("scrollLeft");
    sessionStorage.setItem("scrollLeft", next);
    return stored;
  } catch {
    return null;
  }
}

function scrollToStart() {
  const wanted = swapScrollLeft("");
  const now = parseFloat(document.querySelector(".grid").style.getPropertyValue("--now"));
  if (wanted) {
    main.scrollLeft = Number(wanted);
  } else if (!Number.isNaN(now)) {
    main.scrollLeft = (axis.offsetWidth * now) / 100 - (main.clientWidth - namesWidth()) / 3;
  }
}

// A title is sticky, but it can only slide if it is no wider than the visible part of its cell.
function fitTitles() {
  const left = main.getBoundingClientRect().left + namesWidth();
  const right = main.getBoundingClientRect().left + main.clientWidth;
  const boxes = cells.map((cell) => cell.getBoundingClientRect());
  cells.forEach((cell, index) => {
    const visible = Math.min(boxes[index].right, right) - Math.max(boxes[index].left, left);
    const isCut = visible > 0 && visible < boxes[index].width - 1;
    cell.querySelector("span").style.maxWidth = isCut ? `min(100%, ${Math.max(visible, 64)}px)` : "";
  });
}

function duration(minutes) {
  const [hours, rest] = [Math.floor(minutes / 60), minutes % 60];
  return [hours && `${hours} h`, (rest || !hours) && `${rest} min`].filter(Boolean).join(" ");
}

let shownCell = null;

function showDetails(cell) {
  if (!cell) return;
  shownCell = cell;
  const channel = cell.parentElement.previousElementSibling;
  const [title, times] = ["b", "small"].map((part) => cell.querySelector(part).textContent);
  const day = cell.dataset.day ?? document.querySelector("h1").textContent;
  const state = channel.matches(".unbought") ? "not bought" : cell.matches(".live") && "on air";
  const facts = [times, duration(Number(cell.dataset.minutes)), state];
  byId("channel").textContent = channel.querySelector("b").textContent;
  byId("title").textContent = title || "No title";
  byId("when").textContent = `${day}\n${facts.filter(Boolean).join(" · ")}`;
  byId("description").textContent = cell.title.slice(`${times} ${title}\n`.length);
  byId("previous").ariaDisabled = String(!cell.previousElementSibling);
  byId("next").ariaDisabled = String(!cell.nextElementSibling);
  if (!dialog.open) dialog.showModal();
  dialog.querySelector("section").scrollTop = 0;
}

// Moves the focus at once. The dialog's own `close` event fires later, and a handler for it would
// take the focus back after the next key press had moved it.
function closeDetails() {
  dialog.close();
  shownCell.querySelector("button").focus({ preventScroll: true });
}

const showPrevious = () => showDetails(shownCell.previousElementSibling);
const showNext = () => showDetails(shownCell.nextElementSibling);

main.addEventListener("click", (event) => showDetails(event.target.closest("article")));
main.addEventListener("focusin", (event) => {
  if (event.target.matches("button:focus-visible")) {
    event.target.querySelector("span").scrollIntoView({ block: "nearest", inline: "nearest" });
  }
});
main.addEventListener("scroll", fitTitles, { passive: true });
window.addEventListener("resize", fitTitles);

byId("previous").addEventListener("click", showPrevious);
byId("next").addEventListener("click", showNext);
byId("close").addEventListener("click", closeDetails);
// The dialog's children cover all of it, so a click that targets the dialog itself is on its backdrop.
dialog.addEventListener("click", (event) => event.target === dialog && closeDetails());
dialog.addEventListener("cancel", closeDetails);
dialog.addEventListener("keydown", (event) => {
  if (event.altKey || event.metaKey) return;
  if (event.key === "ArrowLeft") showPrevious();
  if (event.key === "ArrowRight") showNext();
});

// Links to other channels or another viewer keep the scroll position. "Earlier" opens at the far right.
for (const link of document.querySelectorAll(".same-time[href]")) {
  link.addEventListener("click", () => swapScrollLeft(main.scrollLeft));
}
document.querySelector(".earlier[href]")?.addEventListener("click", () => {
  swapScrollLeft(main.scrollWidth);
});

scrollToStart();
fitTitles();
