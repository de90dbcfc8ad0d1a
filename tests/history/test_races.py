"""Two jobs that write one window at the same instant to a topic, which has no locks."""

from contextlib import closing
from unittest.mock import patch

from freqsketch.transforms.store.catalog import TopicCatalog
from tests.history import consumer
from tests.history.actions import Operator
from tests.history.direct import DirectDriver
from tests.history.driver import Run, Setup


def test_a_job_mends_the_window_that_another_wrote_over(tmp_path):
    with closing(DirectDriver()) as driver:
        operator = Operator(driver, Setup(minutes="topic"), tmp_path)
        place = driver.new_topic()

        def stored():
            return sum(
                one.events for one in consumer.standing(consumer.logs_of_messages(driver.messages(place)))
            )

        operator.produce(*((second, None, 0) for second in range(50)))
        driver.set_offsets("joining", {0: 40})
        whole, joining = (driver.start(Run(group, "live"), place) for group in ("old", "joining"))
        operator.produce((70, None, 0))
        whole.advance(30)
        assert stored() == 50
        with patch.object(TopicCatalog, "_catch_up"):  # It looked just before the other wrote.
            joining.advance(30)
        assert stored() == 10
        whole.stop()
        assert stored() == 51
        joining.kill(0)
