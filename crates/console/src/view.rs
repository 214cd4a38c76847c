//! From the model to a picture, with nothing else involved.

use crate::chrome::{self, Regions};
use crate::model::Model;
use crate::paint::{Canvas, Picture, Rect};
use crate::text::Tone;
use crate::theme::Theme;

const SMALLEST: (u16, u16) = (40, 12);

pub(crate) fn view(model: &Model, theme: &Theme, area: Rect) -> Picture {
    let (world, mut canvas) = (&model.world, Canvas::new(area, theme));
    if area.width < SMALLEST.0 || area.height < SMALLEST.1 {
        let need = format!("asof needs a window of {} x {} or more", SMALLEST.0, SMALLEST.1);
        canvas.message(area, &[Tone::Dim.on(need)]);
        return canvas.finish();
    }
    let regions = Regions::of(area);
    let Regions { header, body, strip, .. } = regions;

    chrome::header(world, model.screens.shown, &mut canvas, header);
    model.screens.current().view(world, &mut canvas, body);
    chrome::strip(world, &mut canvas, strip);
    for dialog in &model.dialogs {
        canvas.recede(if dialog.is_prompt() { Rect::ZERO } else { body });
        dialog.view(world, &mut canvas, body);
    }
    if !model.front().is_prompt() {
        chrome::hints(model, &mut canvas, &regions);
    }
    chrome::notice(model, &mut canvas, body);
    canvas.finish()
}
